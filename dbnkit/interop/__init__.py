"""Conversions to and from pgmpy and pomegranate."""
