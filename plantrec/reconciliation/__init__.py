"""Private, but for what `plantrec` exports: where model, readings, solver and statistics meet."""
