"""What people read: verdicts in words, figures, the LaTeX table and the page."""
