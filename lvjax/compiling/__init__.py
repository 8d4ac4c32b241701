"""All that leans on the internals of JAX and XLA: traced programs, and hints to the compiler."""
