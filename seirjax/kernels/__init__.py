"""A small compiler from jaxprs to machine code for this CPU, through LLVM.

XLA is built for large arrays. This is for long loops over small ones, which it compiles sooner and
runs faster. In order: `graph` simplifies a jaxpr, `lower` writes it as LLVM's text with the help of
`arrays`, `elementwise` and `ir`, and `native` compiles, loads and calls that.
"""
