"""What a fit returns: the model, its errors and gradients, summaries and stored states."""
