# Writes the files beside it. Run it here, in a UTF-8 locale, with haven, tibble and bit64.
d <- data.frame(
  name = c("José", "NA", NA, "Zoë"), year = 2001:2004, wage = c(12.5, NA, -0.125, 7),
  day = as.Date("2020-01-02") + c(0:2, NA)
)
write.table(d[c("year", "wage", "name")], "table.txt")
haven::write_xpt(d, "table.xpt", version = 5)
haven::write_sas(d, "table.sas7bdat")
union <- haven::labelled_spss(c(0, 1, 9, 1), c(no = 0, yes = 1, refused = 9), na_values = 9)
haven::write_sav(cbind(d, union), "table.sav")

saveRDS(tibble::tibble(
  d,
  kids = c(1L, NA, 3L, 0L),
  union = haven::labelled(c(0, 1, NA, 1), c(no = 0, yes = 1)),
  school = factor(c("low", "high", NA, "low"), c("low", "high")),
  grade = ordered(c("b", "a", "b", "a")),
  urban = c(TRUE, NA, FALSE, TRUE),
  seen = as.POSIXct("2020-07-02 03:04:05", tz = "Europe/Paris"),
  id = bit64::as.integer64("9007199254740993") + 0:3,
  scaled = scale(c(1, 3, 1, 3), scale = FALSE)
), "types.rds")

cities <- data.frame(size = c(2.5, 0.5), row.names = c("Rome", "Pisa"))
nested <- data.frame(x = 1:2, pairs = I(matrix(1:4, 2)))
twice <- data.frame(x = 1, x = 2, check.names = FALSE)
halve <- function(x) x / 2
save(cities, halve, file = "one.RData", version = 2)
save(cities, nested, twice, file = "several.rda", compress = "xz")
saveRDS(1:3, "vector.rds")

# Values that R stores as recipes, or declares missing. Beside them is what R itself reads.
declared <- data.frame(
  down = 6:1, far = 3e9:(3e9 - 5), sorted = sort(c(3, 1, 2, 6, 5, 4)),
  text = as.character(c(1e5, NA, 0.1 + 0.2, 123456.7, 1e-5, 1 / 3)),
  counts = as.character(c(100000L, NA, 3L, -4L, 5L, 6L)), run = as.character(6:1)
)
declared$listed <- haven::labelled_spss(c(1, -99, 2, -98, NA, 3), na_values = c(-99, -98))
declared$ranged <- haven::labelled_spss(c(1L, 97L, 2L, 99L, 0L, 96L), na_range = c(97, Inf))
declared$worded <- haven::labelled_spss(c("a", "x", "b", "a", "x", "c"), na_values = "x")
declared <- tibble::as_tibble(declared)
declared$named <- factor(c(a = "u", b = NA, c = "v", d = "u", e = NA, f = "v"))
declared$flags <- c(a = TRUE, b = NA, c = FALSE, d = TRUE, e = TRUE, f = FALSE)
declared$id <- bit64::as.integer64("900719925474099301") + c(0:3, NA, 5L)
saveRDS(declared, "declared.rds")
seen <- lapply(declared, function(x) ifelse(is.na(x), "", as.character(x)))
write.csv(seen, "declared.csv", row.names = FALSE)
uneven <- structure(list(x = 1:3, y = c(1, 2)), class = "data.frame", row.names = c(NA, -3L))
saveRDS(uneven, "uneven.rds")

session <- new.env(parent = globalenv())
session$fit <- glm(c(0, 1, 1, 0) ~ c(1, 2, 4, 3), family = binomial)
session$others <- list(as.raw(1:3), baseenv(), .BaseNamespaceEnv, as.environment("package:stats"))
session$huge <- 1:2e9
for (i in 1:1000) session[[paste0("a", i)]] <- i
session$towns <- cities
save(list = ls(session), envir = session, file = "session.RData", compress = "xz")
save(list = c("others", "towns"), envir = session, file = "ascii.RData", ascii = TRUE)
