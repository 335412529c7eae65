"""The public calls. Each reads its inputs, traces, solves and finishes."""
