"""The workarounds for TensorFlow, Keras and Sionna, and all reads of their private state."""
