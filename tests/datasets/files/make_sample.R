# Writes sample.sparse.RData: made-up counts, laid out as PanglaoDB's files are.
# Run it in this folder with `Rscript make_sample.R`. It needs the Matrix package.
counts <- matrix(
  c(1, 0, 0, 4, 0,
    0, 2, 0, 0, 7,
    3, 0, 5, 0, 0,
    0, 0, 0, 6, 300,
    8, 9, 0, 0, 0),
  nrow = 5, byrow = TRUE,
  dimnames = list(
    c("Aaa1_ENSMUSG00000000001.5", "Bbb_rna_2_ENSMUSG00000000002.11", "mt-Ccc-ENSMUSG00000000003.1",
      "Aaa1_ENSMUSG00000000004.2", "Spike_1"),
    c("AAAA", "CCCC", "GGGG", "TTTT", "ACGT")
  )
)
sm <- Matrix::Matrix(counts, sparse = TRUE)
stopifnot(class(sm) == "dgCMatrix")
save(sm, file = "sample.sparse.RData")
