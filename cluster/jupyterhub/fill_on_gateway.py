"""Fill a cube on a Dask Gateway cluster, from a JupyterHub session.

Usage: python fill_on_gateway.py s3://bucket/sst.zarr s3://bucket/filled.zarr

Gateway workers do not see the session's home folder, so both stores must be ones that they can reach.
"""

import sys

from dask_gateway import Gateway

import stdist

source, output = sys.argv[1:]
with Gateway().new_cluster() as cluster, cluster.get_client() as client:
    cluster.adapt(minimum=1, maximum=100)
    print("Dashboard:", cluster.dashboard_link)
    stdist.fill(source, output=output, client=client)
