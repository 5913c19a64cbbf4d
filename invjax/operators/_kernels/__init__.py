"""The two primitives, the sparse product and the row sweep: a JAX definition and a C++ lowering."""
