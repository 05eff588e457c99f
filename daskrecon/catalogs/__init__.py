"""From a catalogue to meshes and back, as users call it."""
