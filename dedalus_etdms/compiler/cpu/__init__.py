"""The executor that runs a schedule with generated kernels and cache-sized transforms."""
