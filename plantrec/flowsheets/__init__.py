"""Streams and unit models, as Pyomo blocks."""

from plantrec._tags import start_from
from plantrec.flowsheets._flowsheet import Flowsheet
from plantrec.flowsheets._reactors import Column, PlugFlow, StirredTank
from plantrec.flowsheets._scheduled import Scheduled
from plantrec.flowsheets._stream import Stream, total_flow
from plantrec.flowsheets._tank import Tank
from plantrec.flowsheets._units import MixingTank, Node, Splitter, Unit

__all__ = [
    "Column",
    "Flowsheet",
    "MixingTank",
    "Node",
    "PlugFlow",
    "Scheduled",
    "Splitter",
    "StirredTank",
    "Stream",
    "Tank",
    "Unit",
    "start_from",
    "total_flow",
]
