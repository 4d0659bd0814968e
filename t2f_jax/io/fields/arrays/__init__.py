"""Finding a flow among the named arrays of a NetCDF, Zarr, GRIB, HDF5, MATLAB or NumPy file."""
