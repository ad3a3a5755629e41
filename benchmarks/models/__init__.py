"""Kinds of model, each beside its peers."""
