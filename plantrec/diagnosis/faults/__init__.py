"""Which meters are faulty: in one window, and over time."""
