"""What a fit returns, and the words for it."""
