"""What a fit returns: estimates, covariances, messages and their display."""
