"""Methods and peers, run over many problems and judged by one check."""
