"""step_size="auto" for SAGA and Point-SAGA, in three stages: reduce the columns, descend by epochs, finish by Newton.

driver.py moves between the stages, by the estimates of costs.py.
"""
