"""What a fit returns, its files, figures and report."""
