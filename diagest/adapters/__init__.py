"""Turn what the user brings into a description.

A matrix enters at `describe`, which tells its kind once and hands it to one of `products` (NumPy's vectors),
`trees` (a function with `like`) or `tensors` (PyTorch's and JAX's matrices). The finished description may
then go to `workers`. `keywords` checks the arguments that refer to it.
"""
