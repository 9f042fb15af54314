"""Private, but for what `plantrec` exports: case files, their equation language, and the bundled examples."""
