"""What a fit returns: `Fit`, `Fits`, their summaries, plots and files."""
