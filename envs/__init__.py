"""The Gymnasium environments, with the model that they play in sub-folders."""
