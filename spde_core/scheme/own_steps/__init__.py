"""For an integrator that gives its own `step`: what it is handed, and what runs it."""
