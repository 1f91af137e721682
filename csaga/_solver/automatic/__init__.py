"""step_size="auto" for SAGA and Point-SAGA. Start with driver.py, which has the loop of a fit.

It runs epochs/ or newton/ on the columns of working_set.py, as schedule.py says, and proves its answer with dual/.
"""
