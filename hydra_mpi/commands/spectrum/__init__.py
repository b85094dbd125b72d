"""`spectrum`: files to one spectrum for the whole array, on any number of ranks.

`array/` has the mathematics. Here members are found, shared out, stored and resumed.
"""
