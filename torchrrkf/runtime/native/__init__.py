"""The one way to call the C++: a kernel declares its operands, and each call is held to that."""
