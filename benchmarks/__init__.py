"""Benchmarks. This file keeps a stray package of the same name, such as that of pyarrow 17, from hiding them."""
