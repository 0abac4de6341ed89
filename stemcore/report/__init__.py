"""An analysis in words and tables, for the terminal, the dashboard and the HTML report."""
