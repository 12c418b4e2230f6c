"""The bench file and the calibration files that it names."""

from fpws_rt.bench.loading import load_bench
from fpws_rt.bench.model import Bench
from fpws_rt.errors import BenchError

__all__ = ["Bench", "BenchError", "load_bench"]
