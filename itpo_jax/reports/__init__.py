"""Turns result files into tables, figures and pages."""
