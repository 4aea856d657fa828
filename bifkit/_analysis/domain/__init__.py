"""Where to look, if the model does not say."""
