export function count({ text, top = 3 }) {
  const words = text.toLowerCase().match(/[\p{L}\p{N}]+/gu) ?? [];
  const counts = new Map();
  for (const word of words) counts.set(word, (counts.get(word) ?? 0) + 1);
  return { words: words.length, commonest: [...counts].sort((a, b) => b[1] - a[1]).slice(0, top) };
}
