"""The frozen records that the other packages hand to one another."""
