"""Each unit's influence, and the standard errors, draws and corrections made from it."""
