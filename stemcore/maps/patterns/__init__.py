"""Which of a few explicit descriptions fits a map, judged against its errors."""
