"""Files and DataFrames as cells, whatever they are about."""
