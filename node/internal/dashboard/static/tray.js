// Messages, and work under way, in a corner of the page.

import { button, byId, h, icon } from './dom.js';

/** How long a success stays. A failure stays until it is dismissed. */
const lingerMillis = 8000;

/**
 * @param {string} title
 * @param {string} doing
 * @param {() => void} [cancel] Is called if it is dismissed before its end.
 */
export function task(title, doing, cancel) {
  const note = h('p', { class: 'dim' }, doing);
  const bar = h('progress', { 'aria-label': title });
  const dismiss = () => {
    if (bar.isConnected) cancel?.();
    item.remove();
  };
  const close = button(icon('close'), dismiss, { class: 'quiet', 'aria-label': `${cancel ? 'Cancel' : 'Dismiss'} ${title}` });
  const item = h('li', {}, h('strong', {}, title), close, note, bar);
  byId('tray').append(item);
  return {
    /**
     * @param {string} text
     * @param {number} [share]
     */
    progress(text, share) {
      if (note.textContent !== text) note.textContent = text;
      if (share === undefined) bar.removeAttribute('value');
      else bar.value = share;
    },
    /**
     * @param {string} text
     * @param {'good' | 'bad'} outcome
     */
    end(text, outcome) {
      [note.textContent, note.className, close.ariaLabel] = [text, outcome, `Dismiss ${title}`];
      bar.remove();
      item.scrollIntoView({ block: 'nearest' });
      if (outcome === 'good') setTimeout(dismiss, lingerMillis);
    },
  };
}
