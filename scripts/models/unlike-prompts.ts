/** Prompts that share no text with the built-in calibration, to try whether its margin holds. */
export const UNLIKE_PROMPTS: Readonly<Record<string, string>> = {
  code: 'fn main() {\n\tlet mut v = vec![0; 16];\n\twhile let Some(x) = v.pop() { println!("{x:?}"); }\n}',
  digits: '0000000 31415926535897932384626433832795028841971 6.02e23 -0.001 555-0199 '.repeat(3),
  scripts: '한국어 문장입니다. שלום עולם. สวัสดีครับ Բարեւ ძალიან კარგი ᚠᚢᚦ 東京タワー Ünïcödé Ъъ 🎉🎉',
  'one letter': 'Q',
  'one repeated letter': 'a'.repeat(600),
  'blank space': ' \n'.repeat(100),
  repetition: 'The dog ran and '.repeat(600),
  'full context': Array.from(
    { length: 300 },
    (_, day) =>
      `On day ${day}, ${['Tom', 'the queen', 'a robot'][day % 3]} ${['sang', 'fell ill', 'won', 'hid'][day % 4]}.`,
  ).join(' '),
};
