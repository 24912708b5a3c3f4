"""The kernels in plain TensorFlow. Each has the name and the arguments of its native handler."""
