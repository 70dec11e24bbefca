"""From a link file to a plant that is read and written on time, and left safe."""
