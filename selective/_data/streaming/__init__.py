"""Least-squares data compressed to QR factors, from a Dask frame or from a covariance matrix."""
