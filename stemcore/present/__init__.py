"""Figures, tables and sentences, for the terminal, the dashboard and the report."""
