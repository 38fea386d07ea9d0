# What the scripts in this directory share. tests/helpers.py reads the same data in the same way.
suppressMessages(library(survival))

read <- function(name) {
  shipped <- sprintf("../../datasets/%s/%s.csv", name, name)
  frame <- read.csv(if (file.exists(shipped)) shipped else sprintf("data/%s.csv", name),
                    na.strings = c("", "NA"))
  if (name == "birthwt") frame$race <- factor(frame$race, labels = c("white", "black", "other"))
  frame <- na.omit(frame)
  frame$row <- seq_len(nrow(frame))
  frame
}

store <- function(cases, name) {
  lines <- sapply(cases, jsonlite::toJSON, digits = I(12), auto_unbox = TRUE)
  writeLines(c("[", paste(lines, collapse = ",\n"), "]"), paste0(name, ".json"))
}
