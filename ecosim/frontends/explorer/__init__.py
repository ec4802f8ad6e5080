"""A model to play with in the browser, on Mesa's SolaraViz."""
