"""What every layer uses: checked arrays, products, pytrees, compilation and atomic writes."""
