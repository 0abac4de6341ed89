"""Plotly figures as pure functions, shared by the pages, the report and notebooks."""
