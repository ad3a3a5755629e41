"""Run the notebooks named, or all of them; with --save, store their new outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    named = [Path(argument) for argument in sys.argv[1:] if argument != "--save"]
    for path in named or sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, record_timing=False, kernel_name="python3").execute()
        for cell in notebook.cells:
            if cell.cell_type == "code":  # progress bars mean nothing once a run is over
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        if "--save" in sys.argv:
            nbformat.write(notebook, path)
        print(f"{path.name}: ran {len(notebook.cells)} cells", flush=True)
