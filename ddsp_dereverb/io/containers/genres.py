"""The genres that ID3 stores as numbers, which mean nothing in other kinds of tag."""

import re

_NUMBERED = """\
Blues, Classic Rock, Country, Dance, Disco, Funk, Grunge, Hip-Hop, Jazz, Metal, New Age, Oldies,
Other, Pop, R&B, Rap, Reggae, Rock, Techno, Industrial, Alternative, Ska, Death Metal, Pranks,
Soundtrack, Euro-Techno, Ambient, Trip-Hop, Vocal, Jazz+Funk, Fusion, Trance, Classical,
Instrumental, Acid, House, Game, Sound Clip, Gospel, Noise, Alternative Rock, Bass, Soul, Punk,
Space, Meditative, Instrumental Pop, Instrumental Rock, Ethnic, Gothic, Darkwave,
Techno-Industrial, Electronic, Pop-Folk, Eurodance, Dream, Southern Rock, Comedy, Cult,
Gangsta Rap, Top 40, Christian Rap, Pop/Funk, Jungle, Native American, Cabaret, New Wave,
Psychedelic, Rave, Showtunes, Trailer, Lo-Fi, Tribal, Acid Punk, Acid Jazz, Polka, Retro, Musical,
Rock & Roll, Hard Rock, Folk, Folk-Rock, National Folk, Swing, Fast Fusion, Bebop, Latin, Revival,
Celtic, Bluegrass, Avantgarde, Gothic Rock, Progressive Rock, Psychedelic Rock, Symphonic Rock,
Slow Rock, Big Band, Chorus, Easy Listening, Acoustic, Humour, Speech, Chanson, Opera,
Chamber Music, Sonata, Symphony, Booty Bass, Primus, Porn Groove, Satire, Slow Jam, Club, Tango,
Samba, Folklore, Ballad, Power Ballad, Rhythmic Soul, Freestyle, Duet, Punk Rock, Drum Solo,
A Cappella, Euro-House, Dance Hall, Goa, Drum & Bass, Club-House, Hardcore, Terror, Indie, BritPop,
Afro-Punk, Polsk Punk, Beat, Christian Gangsta Rap, Heavy Metal, Black Metal, Crossover,
Contemporary Christian, Christian Rock, Merengue, Salsa, Thrash Metal, Anime, JPop, Synthpop,
Abstract, Art Rock, Baroque, Bhangra, Big Beat, Breakbeat, Chillout, Downtempo, Dub, EBM, Eclectic,
Electro, Electroclash, Emo, Experimental, Garage, Global, IDM, Illbient, Industro-Goth, Jam Band,
Krautrock, Leftfield, Lounge, Math Rock, New Romantic, Nu-Breakz, Post-Punk, Post-Rock, Psytrance,
Shoegaze, Space Rock, Trop Rock, World Music, Neoclassical, Audiobook, Audio Theatre,
Neue Deutsche Welle, Podcast, Indie Rock, G-Funk, Dubstep, Garage Rock, Psybient
"""
_NAMES = {str(at): name.strip() for at, name in enumerate(_NUMBERED.split(","))}
_NAMES |= {"RX": "Remix", "CR": "Cover", "255": ""}
_REFERENCE = re.compile(r"\((\d{1,3}|RX|CR)\)")


def genre_names(values: list[str]) -> list[str]:
    """Version 2.4 has bare numbers. Before, they stand in brackets in front of any words."""
    names = []
    for value in values:
        at = 0
        while found := _REFERENCE.match(value, at):
            names.append(_name(found[1]))
            at = found.end()
        words = value[at:]
        names.append(words[1:] if words.startswith("((") else _name(words))
    return list(dict.fromkeys(filter(None, names)))


def _name(code: str) -> str:
    return _NAMES.get(code.lstrip("0") or code[:1], code)
