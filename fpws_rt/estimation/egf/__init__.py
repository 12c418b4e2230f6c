"""The paper's empirical Green's function (EGF), as a recursive filter."""
