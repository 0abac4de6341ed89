"""The maps in words, tables and figures."""
