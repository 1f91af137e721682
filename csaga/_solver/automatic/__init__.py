"""step_size="auto" for SAGA and Point-SAGA. reduce.py picks the columns, and two ways take turns on them.

descend/ has the epochs and finish/ the Newton steps. driver.py runs whichever choice.py favours, by measured progress.
"""
