"""Helpers that the plots share: making axes, and reading the choice of factors."""
