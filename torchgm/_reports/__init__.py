"""Tables, summaries, plots and scores of a model on its data."""
