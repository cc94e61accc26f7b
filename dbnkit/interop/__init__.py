"""Conversions to and from pgmpy and pomegranate. Each is imported only when it is used."""

from dbnkit.interop.dense_hmm import from_pomegranate, to_pomegranate
from dbnkit.interop.distributions import emission
from dbnkit.interop.pgmpy_export import to_pgmpy, unroll
from dbnkit.interop.pgmpy_import import from_pgmpy

__all__ = ["emission", "from_pgmpy", "from_pomegranate", "to_pgmpy", "to_pomegranate", "unroll"]
