# Read by Zensical: make docs
site_name: jaxkf
use_directory_urls: false  # so that the site also opens from disk
theme:
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
validation: {anchors: warn, omitted_files: warn}
exclude_docs: "*.py*"
nav:
  - Learn: [index.md, tutorial.md, tutorial-oscillator.md, troubleshooting.md, gallery.md, migrating.md]
  - Use: [models.md, sbml.md, methods.md, fitting.md, rivals.md, experiments.md, oscillators.md, files.md, command-line.md, compiling.md]
  - Evidence: [fitting-method.md, performance.md, published-results.md]
  - Look up: [reference.md, api.md, architecture.md]
