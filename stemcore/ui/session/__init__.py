"""What one browser session holds. Nothing here draws, or imports Streamlit."""
