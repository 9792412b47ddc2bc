// Reading lines of numbers. See dpfm_core/formats/rows.py.
#pragma once

#include <algorithm>
#include <string>
#include <string_view>
#include <vector>

#include "arrays.hpp"

inline bool is_blank(char c) { return c == ' ' || (c >= '\t' && c <= '\r'); }
inline bool is_digit(char c) { return c >= '0' && c <= '9'; }

// Reads a decimal whose digits and power of ten are both exact as doubles, so that one product or
// quotient rounds correctly (Clinger 1990). False for any other word.
inline bool read_short_decimal(std::string_view word, double& value) {
  static constexpr double kPowers[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                       1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                       1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
  const char *at = word.data(), *const end = at + word.size();
  const auto read_minus = [&] { return at < end && (*at == '-' || *at == '+') && *at++ == '-'; };
  const auto read_digits = [&](Key& number) {
    const char* const first = at;
    for (; at < end && is_digit(*at); ++at) number = 10 * number + Key(*at - '0');
    return at - first;
  };
  const bool negative = read_minus();
  Key digits = 0, exponent = 0;
  const auto whole = read_digits(digits);
  Wide power = at < end && *at == '.' ? (++at, -read_digits(digits)) : 0;
  if (whole - power == 0 || whole - power > 19 || digits > Key{1} << 53) return false;
  if (at < end && (*at == 'e' || *at == 'E')) {
    ++at;
    const bool down = read_minus();
    if (const auto places = read_digits(exponent); places == 0 || places > 3) return false;
    power += down ? -Wide(exponent) : Wide(exponent);
  }
  if (at < end || power < -22 || power > 22) return false;
  value = power < 0 ? double(digits) / kPowers[-power] : double(digits) * kPowers[power];
  if (negative) value = -value;
  return true;
}

// What Python's `float` reads, but for underscores. It needs the GIL.
inline bool read_any_number(std::string_view word, double& value) {
  const std::string ended(word);
  char* end = nullptr;
  value = PyOS_string_to_double(ended.c_str(), &end, nullptr);
  PyErr_Clear();
  return !word.empty() && end == ended.c_str() + ended.size();
}

// Of a word such as 7/3/5. A part that is left out, other than the first, is 0.
inline std::string_view part_of(std::string_view word, int part) {
  if (word.front() == '/') return word;
  for (; part > 0; --part) word.remove_prefix(std::min(word.find('/'), word.size() - 1) + 1);
  word = word.substr(0, word.find('/'));
  return word.empty() ? "0" : word;
}

// Values, each row's width and line number, and the first word that is no number, with its line,
// or None. With a keyword, only the lines that start with it are rows. A negative `part` reads
// whole words.
py::tuple number_rows(const py::bytes& bytes, std::size_t start, const std::string& keyword,
                      int part) {
  const std::string_view text = bytes;
  require(start <= text.size(), "bad start");
  const char *at = text.data() + start, *const end = text.data() + text.size();
  const auto next_word = [&] {  // empty at the end of a line
    while (at < end && *at != '\n' && is_blank(*at)) ++at;
    const char* const first = at;
    while (at < end && !is_blank(*at)) ++at;
    return std::string_view(first, at - first);
  };
  const auto is_keyword = [&](std::string_view word) {
    return std::equal(word.begin(), word.end(), keyword.begin(), keyword.end(),
                      [](char c, char lower) { return (c | ('a' - 'A')) == lower; });
  };
  struct Hard {
    std::string_view word;
    std::size_t place;
    Wide line;
  };
  constexpr std::size_t kHardAtOnce = 1 << 12;
  Large<double> values;
  Large<Wide> widths, lines;
  std::vector<Hard> hard;
  Wide line = 1 + std::count(text.data(), at, '\n');
  bool within_row = false;
  for (std::size_t row_start = 0; at < end || within_row; hard.clear()) {
    {
      py::gil_scoped_release released;
      while ((at < end || within_row) && hard.size() < kHardAtOnce) {
        if (!within_row) row_start = values.size();
        within_row = within_row || keyword.empty() || is_keyword(next_word());
        if (std::string_view word = within_row ? next_word() : ""; !word.empty()) {
          if (part >= 0) word = part_of(word, part);
          if (!read_short_decimal(word, values.emplace_back()))
            hard.push_back({word, values.size() - 1, line});
          continue;
        }
        if (std::exchange(within_row, false) && (values.size() > row_start || !keyword.empty()))
          widths.push_back(Wide(values.size() - row_start)), lines.push_back(line);
        at = std::find(at, end, '\n');
        at += at < end, ++line;
      }
    }
    for (const Hard& each : hard) {
      if (read_any_number(each.word, values[each.place])) continue;
      const auto fault = py::make_tuple(py::bytes(each.word.data(), each.word.size()), each.line);
      return py::make_tuple(py::none(), py::none(), py::none(), fault);
    }
  }
  const py::ssize_t total = count_of(values), rows = count_of(widths);
  return py::make_tuple(to_array<double>(std::move(values), {total}),
                        to_array<Wide>(std::move(widths), {rows}),
                        to_array<Wide>(std::move(lines), {rows}), py::none());
}
