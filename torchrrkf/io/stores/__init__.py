"""NetCDF files and Zarr stores behind one interface, read and written block by block."""
